"""Where arrays live: one array library on one device."""
