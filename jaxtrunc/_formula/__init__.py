"""A formula and a frame in, designs out. All but `coding` needs the `formula` extra."""
