"""Methods that propose pairs, each with its cost estimate and its chance of a miss."""
