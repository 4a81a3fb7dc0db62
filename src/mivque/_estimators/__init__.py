"""The methods of estimation, one a file. Each turns a design into an Estimate."""
