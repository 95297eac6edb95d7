//! Builds the loop that reads through RocksDB's caches. It needs Debian's `librocksdb-dev`.

fn main() {
    println!("cargo::rerun-if-changed=src/peer.cc");
    cc::Build::new().cpp(true).std("c++17").warnings(false).file("src/peer.cc").compile("peer");
    println!("cargo::rustc-link-lib=rocksdb");
}
