//! The writes that evict nothing, on one thread, against quick_cache.

use std::hint::black_box;

use crate::Options;
use crate::harness::{Contender, alternate, heading, lead, row, time_threads};
use crate::keys::key;
use crate::peers::{Bellows, Peer, Quick};
use crate::ranges::ENTRIES;

#[derive(Clone, Copy)]
enum Work {
    Fill,
    Overwrite,
    RemoveAndInsert,
}

/// Each round has a new cache, with room for one and a half times the keys.
fn contender<P: Peer<u64, u64> + 'static>(
    (entries, work): (u32, Work),
    remove: impl Fn(&P, u64) + Sync + 'static,
) -> Contender<'static> {
    Box::new(move || {
        let cache = P::with_room_for(entries as usize * 3 / 2);
        let fill = |_| (0..entries).for_each(|rank| cache.insert(key(rank), 0));
        let renew = |rank| {
            remove(&cache, key(rank));
            cache.insert(key(rank + entries), 0);
        };
        let first_fill = time_threads(1, fill);
        match work {
            Work::Fill => first_fill,
            Work::Overwrite => time_threads(1, fill),
            Work::RemoveAndInsert => time_threads(1, |_| (0..entries).for_each(renew)),
        }
    })
}

pub fn run(options: &Options) {
    let columns = ["Entries", "Fill", "Overwrite", "Remove and insert"];
    heading("Our speed against quick_cache's", &columns);
    for entries in ENTRIES.into_iter().filter(|entries| options.wants(&entries.to_string())) {
        let cell = |work| {
            let case = (entries as u32, work);
            let mut contenders = [
                contender(case, |ours: &Bellows<_, _>, key| _ = black_box(ours.remove(&key))),
                contender(case, |peer: &Quick<_, _>, key| _ = black_box(peer.remove(&key))),
            ];
            lead(alternate(options, &mut contenders).iter().map(|round| round[1] / round[0]))
        };
        row(&entries.to_string(), [Work::Fill, Work::Overwrite, Work::RemoveAndInsert].map(cell));
    }
}
