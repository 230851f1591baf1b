"""`ferry mqtt`: a bridge between MQTT brokers at different sites."""
