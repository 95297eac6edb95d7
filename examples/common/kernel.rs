//! The kernel's own figures for this process, in bytes. They are the judge, not the library's.

pub fn status(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("this needs Linux's /proc");
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
    kib.and_then(|kib| kib.parse::<u64>().ok()).expect("the kernel reports it") << 10
}

pub fn rss() -> u64 {
    status("VmRSS:")
}

pub fn peak_rss() -> u64 {
    status("VmHWM:")
}
