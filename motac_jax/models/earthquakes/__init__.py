"""The models of the earthquake study: EarthquakeNet, its GLMs, and Omori ETAS."""
