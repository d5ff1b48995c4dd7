"""Credits that the licences of map data require."""

OSM_CREDIT = "Roads © OpenStreetMap contributors"
