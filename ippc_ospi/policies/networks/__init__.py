"""What the networks see, their architectures, and native inference."""
