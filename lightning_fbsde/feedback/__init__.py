"""Problems whose paths read the solution: coupled FBSDEs, and control."""
