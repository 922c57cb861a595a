"""What is solved: all the physics, in UFL."""
