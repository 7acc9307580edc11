# Fails, with what to do, unless Rust is there and new enough.

quit(status = system2("sh", "src/find-rust.sh", stdout = FALSE))
