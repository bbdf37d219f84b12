"""How the car moved, from a table, a GPS track or what a camera stores in its video."""
