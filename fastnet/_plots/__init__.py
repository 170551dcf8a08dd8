"""Pictures. Only the calls that return new axes to the user touch pyplot, and so a display."""
