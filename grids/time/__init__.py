"""Event schedules and time steps."""
