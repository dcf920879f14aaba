"""The jobs: data and settings in, a result out."""
