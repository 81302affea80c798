"""The one loop: its history, the layout of outputs, and the driver that turns it in memory."""
