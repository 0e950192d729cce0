"""The generator's last layer, solved on all events."""
