//! Prints the test server's address, and serves until it is killed.

fn main() {
    #[cfg(not(target_family = "wasm"))]
    {
        println!("{}", halyard_ws_browser::start());
        loop {
            std::thread::park();
        }
    }
}
