// RocksDB's C interface has no lookups, so the whole loop is here, where the compiler can see it.

#include <rocksdb/cache.h>

using rocksdb::Cache;

// Blocks come from Rust, so that every contender pays the same for a miss.
extern "C" void* new_block();
extern "C" void free_block(void*);

extern "C" void* peer_new(bool is_hyper_clock, size_t capacity, size_t block_bytes) {
  return new std::shared_ptr<Cache>(
      is_hyper_clock ? rocksdb::HyperClockCacheOptions(capacity, block_bytes).MakeSharedCache()
                     : rocksdb::NewLRUCache(capacity));
}

extern "C" void peer_free(void* peer) { delete static_cast<std::shared_ptr<Cache>*>(peer); }

// Returns the number of misses.
extern "C" size_t peer_read(void* peer, const uint64_t* offsets, size_t count, size_t block_bytes) {
  Cache& cache = **static_cast<std::shared_ptr<Cache>*>(peer);
  size_t misses = 0;
  for (size_t n = 0; n < count; n++) {
    const uint64_t name[2] = {1, offsets[n]};
    const rocksdb::Slice key(reinterpret_cast<const char*>(name), sizeof name);
    Cache::Handle* handle = cache.Lookup(key);
    if (!handle) {
      misses++;
      const auto deleter = [](const rocksdb::Slice&, void* block) { free_block(block); };
      if (!cache.Insert(key, new_block(), block_bytes, deleter, &handle).ok()) abort();
    }
    if (!cache.Value(handle)) abort();
    cache.Release(handle);
  }
  return misses;
}
