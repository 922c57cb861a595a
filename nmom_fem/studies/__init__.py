"""What users ask for, one module or folder a command."""
