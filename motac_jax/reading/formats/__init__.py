"""Opening files, folders, archives and data frames as tables, whatever their rows stand for."""
