"""The engines that compute a bound. Each is an `Engine`, and only `choice` lists them."""
