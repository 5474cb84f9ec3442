"""What every layer may use: errors, devices, memory, and what torch keeps private."""
