"""OpenDSS scripts and the engine. Nothing else imports the engine, and it runs only what `script` has passed."""
