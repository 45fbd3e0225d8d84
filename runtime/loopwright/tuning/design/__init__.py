"""From a model to checked gains, and how they are compared and described."""
