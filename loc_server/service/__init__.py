"""The network faces of the server. Protobuf and HTTP stop here."""
