"""What follows a solve: the light that clipping hid, and the detail that repeated patches reveal."""
