//! What the gate adds to an allocation.
#![allow(unsafe_code, reason = "it calls both allocators directly")]

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;

use bellows_cache::{Allocator, Governor};

use crate::Options;
use crate::harness::{Contender, alternate, heading, median, row, time_threads};

const HELD: usize = 64;
const BATCHES: usize = 100_000;

// A program reaches its global allocator through a call, so neither is inlined here.
#[inline(never)]
unsafe fn allocate(allocator: &impl GlobalAlloc, layout: Layout) -> *mut u8 {
    // SAFETY: the caller's guarantees are passed on.
    unsafe { allocator.alloc(layout) }
}

#[inline(never)]
unsafe fn free(allocator: &impl GlobalAlloc, block: *mut u8, layout: Layout) {
    // SAFETY: as above.
    unsafe { allocator.dealloc(block, layout) }
}

/// Batches of allocations of 16 to 256 bytes, each then freed.
fn churn(allocator: impl GlobalAlloc + Sync + 'static, threads: usize) -> Contender<'static> {
    let layouts: [Layout; HELD] =
        std::array::from_fn(|n| Layout::array::<u64>(2 + n * 7 % 31).unwrap());
    let batch = move |_| {
        let (layouts, mut blocks) = (black_box(&layouts), [std::ptr::null_mut(); HELD]);
        // SAFETY: no layout is empty, and each block is freed once, with its own layout.
        unsafe {
            (0..HELD).for_each(|n| blocks[n] = allocate(&allocator, layouts[n]));
            black_box(&mut blocks);
            (0..HELD).for_each(|n| free(&allocator, blocks[n], layouts[n]));
        }
    };
    Box::new(move || time_threads(threads, |_| (0..BATCHES).for_each(&batch)))
}

pub fn run(options: &Options) {
    let _governor = Governor::builder().start().unwrap();
    heading("A small allocation and its free", &["Threads", "`Allocator`", "jemalloc", "Time"]);
    for threads in [1, 2] {
        let rounds = alternate(
            options,
            &mut [churn(Allocator::new(), threads), churn(tikv_jemallocator::Jemalloc, threads)],
        );
        let nanos = |place: usize| {
            format!(
                "{:.2} ns",
                median(rounds.iter().map(|r| r[place] * 1e9 / (HELD * BATCHES) as f64))
            )
        };
        let ratio = median(rounds.iter().map(|round| round[0] / round[1]));
        row(&threads.to_string(), [nanos(0), nanos(1), format!("{ratio:.2}×")]);
    }
}
