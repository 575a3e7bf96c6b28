"""One estimate of the noise against another, against data, and against the mission's aims."""
