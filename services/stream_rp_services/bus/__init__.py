"""What the services say to each other over MQTT. docs/formats.md is the contract."""
