"""Reads and checks what the user gives: functions, matrices, constraints and options."""
