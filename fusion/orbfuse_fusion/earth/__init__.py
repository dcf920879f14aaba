"""Time scales, Earth orientation, frames, sites, tides and space weather."""
