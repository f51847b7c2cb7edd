//! An axum extractor.
