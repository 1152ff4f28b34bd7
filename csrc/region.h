// One long parallel region, in place of the many short ones of a solver's run.
//
// An OpenMP region ends only when every thread has had a turn on a core, and threads spin while
// they wait. Beside another busy process, each region therefore costs milliseconds. Within one
// persistent region, whichever threads are running take the pieces of a job, and idle ones soon
// sleep.
#pragma once

#ifdef _OPENMP
#include <omp.h>
#endif

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>

#include "pool.h"

namespace genten {

class PersistentRegion {
 public:
  // The region that this thread leads, or null.
  static PersistentRegion*& led_by_this_thread() {
    static thread_local PersistentRegion* region = nullptr;
    return region;
  }

  // Calls `lead`, which must not throw, on this thread, while the others stand by. Without
  // OpenMP this only calls `lead`.
  template <typename Lead>
  static void host(int threads, const Lead& lead) {
    if (threads == 1 || led_by_this_thread()) return lead();
#ifdef _OPENMP
    PersistentRegion region;
#pragma omp parallel num_threads(threads)
    if (omp_get_thread_num() == 0) {
      led_by_this_thread() = &region;
      lead();
      led_by_this_thread() = nullptr;
      region.dismissed_ = true;
      region.wake(region.job_posted_, threads);
    } else {
      region.serve();
    }
#else
    lead();
#endif
  }

  // Calls `job` once for each piece, and returns when all are done. Only the leader may call this.
  void run(int pieces, Job job, const void* context) {
    job_ = job;
    context_ = context;
    pieces_ = pieces;
    unfinished_ = pieces;
    unclaimed_ = pieces;
    wake(job_posted_, pieces - 1);
    work();
    wait(job_finished_, [&] { return unfinished_ == 0; });
  }

 private:
  // How long an idle thread spins before it sleeps. That covers the Python code between two
  // kernels, and is about the time that it takes to wake a sleeping thread.
  static constexpr std::chrono::microseconds kSpinTime{200};
  static constexpr int kLooksForAClockReading = 32;

  // Leaves the core to its other hardware thread, which may be the leader.
  static void pause() {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    asm volatile("yield");
#endif
  }

  void serve() {
    while (!dismissed_) {
      wait(job_posted_, [&] { return unclaimed_ > 0 || dismissed_; });
      if (work()) wake(job_finished_, 1);
    }
  }

  // Takes pieces while there are any, and says whether it finished the last.
  bool work() {
    for (int left = unclaimed_; left > 0;) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
      job_(context_, pieces_ - left);
      if (--unfinished_ == 0) return true;
      left = unclaimed_;
    }
    return false;
  }

  template <typename Condition>
  void wait(std::condition_variable& event, const Condition& holds) {
    const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
    while (std::chrono::steady_clock::now() < deadline) {
      for (int k = 0; k < kLooksForAClockReading; ++k) {
        if (holds()) return;
        pause();
      }
    }
    std::unique_lock lock(mutex_);
    event.wait(lock, holds);
  }

  void wake(std::condition_variable& event, int sleepers) {
    // Taking the lock prevents a lost wake-up. Once we hold it, any waiting thread is either asleep
    // already or has yet to test its condition.
    {
      const std::lock_guard lock(mutex_);
    }
    for (int k = 0; k < sleepers; ++k) event.notify_one();
  }

  Job job_ = nullptr;
  const void* context_ = nullptr;
  int pieces_ = 0;
  std::atomic<int> unclaimed_{0}, unfinished_{0};
  std::atomic<bool> dismissed_{false};
  std::mutex mutex_;
  std::condition_variable job_posted_, job_finished_;
};

}  // namespace genten
