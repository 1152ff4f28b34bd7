// Global and shared memory. Every access is checked for its bounds, its alignment and races.
#pragma once

#include <algorithm>
#include <memory>
#include <unordered_map>

#include "warp.h"

enum Access { kLoad, kStore, kAtomic };

// The bytes of one tensor, and the traffic to them. `Span` in ../ptx.py has the same fields.
struct Span {
  uint64_t begin, end;
  // By kind of access: the sum, over warps' instructions, of the different sectors in each.
  int64_t sectors[3];
  // By kind of access: the different bytes in the whole launch.
  int64_t bytes[3];
  // The numbers that were added atomically.
  int64_t atomics;
};

class Memory {
 public:
  Memory(Span* spans, int count, size_t shared_bytes)
      : spans_(spans), end_(spans + count), shared_(shared_bytes) {}

  void begin_program() {
    ++program_;
    std::fill(shared_.begin(), shared_.end(), '\xff');  // NaN, should it be read unwritten
    shared_past_.assign(shared_.size(), Past{});
  }

  // Within a program, accesses on either side of a barrier cannot race.
  void begin_phase() { ++phase_; }
  void begin_warp(int warp) { warp_ = 1u << warp; }
  void begin_instruction() { sectors_.clear(); }

  // `stored` is what a store is about to write there.
  char* shared(uint64_t address, size_t size, Access access, const char* stored = nullptr) {
    address = static_cast<uint32_t>(address);
    if (address % size || address + size > shared_.size()) fail("bad address in shared memory");
    char* place = &shared_[address];
    for (size_t k = 0; k < size; ++k) {
      const bool changes = stored && stored[k] != place[k];
      if (races(shared_past_[address + k], access, changes)) fail("race in shared memory");
    }
    return place;
  }

  char* global(uint64_t address, size_t size, Access access, const char* stored = nullptr) {
    if (address % size) fail("misaligned address");
    Span* span = std::find_if(spans_, end_, [&](const Span& own) {
      return own.begin <= address && address + size <= own.end;
    });
    if (span == end_) fail("illegal address");
    const uint64_t sector = address / kSectorBytes;
    if (std::find(sectors_.rbegin(), sectors_.rend(), sector) == sectors_.rend()) {
      sectors_.push_back(sector);
      ++span->sectors[access];
    }
    char* place = reinterpret_cast<char*>(address);
    Past* past = global_past(address);
    for (size_t k = 0; k < size; k += kWordBytes, ++past) {
      const bool changes = stored && std::memcmp(stored + k, place + k, std::min(size, kWordBytes));
      if (!past->uses[access].program) span->bytes[access] += kWordBytes;
      if (races(*past, access, changes)) fail("race in global memory");
    }
    last_span_ = span;
    return place;
  }

  void count_atomics(int numbers) { last_span_->atomics += numbers; }

 private:
  static constexpr size_t kSectorBytes = 32, kWordBytes = 4, kPageWords = 1024;

  // The first program to use a word in some way, and the warps that did so in their last phase.
  struct Use {
    uint32_t program, phase, warps;
  };
  struct Past {
    Use uses[3];
  };

  [[noreturn]] static void fail(const char* what) { throw std::runtime_error(what); }

  Past* global_past(uint64_t address) {
    const uint64_t word = address / kWordBytes;
    auto& page = pages_[word / kPageWords];
    if (!page) page = std::make_unique<Past[]>(kPageWords);
    return &page[word % kPageWords];
  }

  // Records an access, and says whether its result depends on the order of warps or programs.
  bool races(Past& past, Access access, bool changes) {
    bool found = false;
    for (const Access other : {kLoad, kStore, kAtomic}) {
      const Use& use = past.uses[other];
      const bool unordered =
          (use.program && use.program != program_) || (use.phase == phase_ && (use.warps & ~warp_));
      found |= unordered && (other != access || changes);
    }
    Use& own = past.uses[access];
    own = {own.program ? own.program : program_, phase_,
           (own.phase == phase_ ? own.warps : 0) | warp_};
    return found;
  }

  Span *spans_, *end_, *last_span_ = nullptr;
  std::vector<char> shared_;
  std::vector<Past> shared_past_;
  std::unordered_map<uint64_t, std::unique_ptr<Past[]>> pages_;
  std::vector<uint64_t> sectors_;
  uint32_t program_ = 0, phase_ = 0, warp_ = 0;
};
