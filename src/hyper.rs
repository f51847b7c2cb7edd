//! Upgrading hyper requests.
