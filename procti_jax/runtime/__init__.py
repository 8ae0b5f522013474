"""The process and its machine: settings, devices, signals, folders, atomic writes and notices."""
