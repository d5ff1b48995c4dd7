"""The exact fast path, which scores tiles of nearby cells one after another."""
