"""The shapes in which gateways send readings. Each turns a message into samples."""
