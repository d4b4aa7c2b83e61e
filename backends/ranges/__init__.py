"""The least and greatest value of a quantity over boxes of inputs."""
