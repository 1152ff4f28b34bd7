// Runs a kernel's pieces one after another, and times each. From that, `benchmarks/limits.py` works
// out how long they would take on more cores than the machine has.
#pragma once

#include <chrono>
#include <vector>

#include "pool.h"

namespace genten {

// For its lifetime, an instance runs the parallel jobs of the thread that made it.
class Rehearsal {
 public:
  Rehearsal() : outer_(of_this_thread()) { of_this_thread() = this; }
  ~Rehearsal() { of_this_thread() = outer_; }
  Rehearsal(const Rehearsal&) = delete;
  Rehearsal& operator=(const Rehearsal&) = delete;

  static Rehearsal*& of_this_thread() {
    static thread_local Rehearsal* rehearsal = nullptr;
    return rehearsal;
  }

  void run(int pieces, Job job, const void* context) {
    for (int piece = 0; piece < pieces; ++piece) {
      const auto started = std::chrono::steady_clock::now();
      job(context, piece);
      const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - started;
      log.insert(log.end(), {static_cast<double>(piece), elapsed.count()});
    }
  }

  // For each piece, its number within its job and its seconds.
  std::vector<double> log;

 private:
  Rehearsal* const outer_;
};

}  // namespace genten
