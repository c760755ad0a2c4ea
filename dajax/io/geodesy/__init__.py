"""The formats of satellite geodesy: orbits, laser ranges, stations and gravity fields."""
