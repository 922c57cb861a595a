"""What users ask for, one module or folder a command.

A study runs the solver's stages once or many times. One that has many points saves them through a
`Journal`, from which it can resume.
"""
