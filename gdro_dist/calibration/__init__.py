"""Choosing a radius from outcomes. It needs no config and no Ray."""
