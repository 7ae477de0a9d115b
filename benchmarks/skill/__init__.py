"""Maps from stations with no options, beside gridpp and PyKrige."""
