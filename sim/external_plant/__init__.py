"""A scenario's controller on a plant that the caller runs, such as another simulator or a real building."""
