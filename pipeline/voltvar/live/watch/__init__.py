"""Watchers of the service: its status page, its metrics, and the alarm for a model that has drifted."""
