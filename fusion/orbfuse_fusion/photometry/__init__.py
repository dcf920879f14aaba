"""Light curves and their radar equivalents: periods, shapes and spin."""
