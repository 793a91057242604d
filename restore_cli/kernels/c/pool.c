/* A pool of sleeping threads that share a kernel's units.
 *
 * The caller takes any band that no worker has claimed, so a busy machine, or a second caller, costs
 * parallelism and nothing else. Waiting yields the core: spinning would starve other processes.
 */
#include <stdatomic.h>

#include "call.h"
#include "native_threads.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

enum { MOST_THREADS = 64, LEAST_BAND_UNITS = 2, LEAST_BAND_PIXELS = 16384 };

/* Longer than Python takes between two kernels, and about what waking a thread costs. */
static const double SECONDS_AWAKE = 2e-4;

static Lock in_use = NEW_LOCK, sleep_lock = NEW_LOCK;
static Condition work_arrived = NEW_CONDITION;
static int workers;
static atomic_int unclaimed, unfinished, sleepers, failed;
static struct {
    Kernel kernel;
    const Call *call;
    Index units, bands;
} job;

static int run_band(Kernel kernel, const Call *call, Index first, Index last) {
#if defined(__x86_64__)
    /* Subnormal numbers, which arise over a black sky, are a hundred times slower: flush them to zero. */
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    int status = kernel(call, first, last);
    _mm_setcsr(mode);
    return status;
#else
    return kernel(call, first, last);
#endif
}

static void finish_band(Index band) {
    if (run_band(job.kernel, job.call, job.units * band / job.bands, job.units * (band + 1) / job.bands)) failed = 1;
    unfinished--;
}

static int claim_and_finish_band(void) {
    int band = unclaimed;
    while (band > 0)
        if (atomic_compare_exchange_weak(&unclaimed, &band, band - 1)) {
            finish_band(band);
            return 1;
        }
    return 0;
}

static void work(void) {
    for (;;) {
        for (double last_job = now(); now() - last_job < SECONDS_AWAKE; yield_core())
            if (claim_and_finish_band()) last_job = now();
        lock(&sleep_lock);
        sleepers++;
        while (unclaimed == 0) wait_for(&work_arrived, &sleep_lock);
        sleepers--;
        unlock(&sleep_lock);
    }
}

static void forget_workers(void) {
    in_use = sleep_lock = (Lock)NEW_LOCK, work_arrived = (Condition)NEW_CONDITION;
    workers = 0;
    unclaimed = sleepers = 0;
}

int run_units(Kernel kernel, const Call *call, Index units, int threads) {
    Index bands = threads < MOST_THREADS ? threads : MOST_THREADS;
    const Index pixels = call->grid->planes * lines_of(call->grid) * call->grid->cols;
    while (bands > 1 && (units / bands < LEAST_BAND_UNITS || pixels / bands < LEAST_BAND_PIXELS)) bands--;
    if (bands <= 1 || !try_lock(&in_use)) return run_band(kernel, call, 0, units);

    while (workers < bands - 1 && start_worker()) workers++;
    job.kernel = kernel, job.call = call, job.units = units, job.bands = bands;
    failed = 0;
    unfinished = (int)bands;
    unclaimed = (int)bands - 1;
    if (sleepers) {
        lock(&sleep_lock);
        announce(&work_arrived);
        unlock(&sleep_lock);
    }
    finish_band(0);
    while (claim_and_finish_band()) continue;
    while (unfinished) yield_core();
    int status = -failed;
    unlock(&in_use);
    return status;
}
