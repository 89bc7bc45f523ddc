"""What analysis and design need from a plant, and a folder for each kind of plant."""
