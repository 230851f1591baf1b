"""The best that any algorithm could do in a scenario, as linear programmes."""
