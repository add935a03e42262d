/* Each seed runs in a process of its own, which writes its timeline to a file in memory. So an
 * assertion, a sanitizer or an endless loop ends that seed alone, and its story can still be told.
 */
#include "sim/seed/seed.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "sim/cli/commands.h"
#include "sim/faults/faults.h"
#include "sim/workload/workload.h"

#define JOBS_MAX 256
#define CPU_SECONDS_MAX 120
#define LAST_CALLS_SHOWN 25

struct request {
    struct run_options options;
    uint64_t seeds, jobs;
    gboolean trace, logs, debug, quiet, keep_going;
    char *narrowing; /* the options that a replay needs as well */
};

struct child {
    uint64_t seed;
    pid_t pid;
    int timeline;
};

/* ---- One seed ---- */

/* A line starts with a byte that gives its kind. Standard error goes to the same file. */
static void write_line(void *context, enum line_kind kind, const char *line)
{
    dprintf(STDERR_FILENO, "%c%s\n", kind, line);
}

static void run_child(const struct request *request, const struct child *child)
{
    struct run_options options = request->options;
    options.seed = child->seed;
    options.write = write_line;
    options.verdict_only = request->quiet && !request->trace && !request->logs;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    setrlimit(RLIMIT_CPU, &(struct rlimit){CPU_SECONDS_MAX, CPU_SECONDS_MAX + 1});
    dup2(child->timeline, STDOUT_FILENO);
    dup2(child->timeline, STDERR_FILENO);
    g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL | G_LOG_LEVEL_WARNING);
    exit(seed_play(&options) ? 0 : EXIT_BROKEN);
}

static struct child start_child(const struct request *request, uint64_t seed)
{
    fflush(stdout);
    struct child child = {.seed = seed, .timeline = memfd_create("timeline", MFD_CLOEXEC)};
    child.pid = child.timeline < 0 ? -1 : fork();
    if (child.pid < 0)
        exit(complain("cannot start a process for seed %" PRIu64 ": %s", seed, g_strerror(errno)));
    if (child.pid == 0)
        run_child(request, &child);
    return child;
}

static int finish_child(const struct child *child, GStrv *lines)
{
    int status = 0;
    while (waitpid(child->pid, &status, 0) < 0 && errno == EINTR)
        ;
    off_t size = MAX(lseek(child->timeline, 0, SEEK_END), 0);
    g_autofree char *text = g_malloc0(size + 1);
    if (pread(child->timeline, text, size, 0) != size)
        exit(complain("cannot read the timeline of seed %" PRIu64, child->seed));
    close(child->timeline);
    /* Not g_strsplit(), which a sanitizer makes quadratic. */
    GPtrArray *all = g_ptr_array_new();
    for (char *rest = text, *line; (line = strsep(&rest, "\n"));)
        if (*line)
            g_ptr_array_add(all, g_strdup(line));
    g_ptr_array_add(all, NULL);
    *lines = (GStrv)g_ptr_array_free(all, FALSE);
    return status;
}

/* ---- Telling ---- */

static void print_timeline(const struct request *request, char **lines)
{
    size_t calls_left = 0;
    for (char **line = lines; *line; line++)
        calls_left += **line == LINE_CALL;
    for (char **line = lines; *line; line++) {
        int kind = (unsigned char)**line;
        if (kind == LINE_CALL && calls_left-- > LAST_CALLS_SHOWN && !request->trace)
            continue;
        if (kind == LINE_LOG && !request->logs)
            continue;
        puts(kind >= LINE_EVENT && kind <= LINE_VERDICT ? *line + 1 : *line);
    }
}

static char *outcome_of(int status, char **lines)
{
    const char *verdict = NULL;
    for (char **line = lines; *line; line++)
        verdict = **line == LINE_VERDICT ? *line + 1 : verdict;
    if (WIFSIGNALED(status) && WTERMSIG(status) == SIGXCPU)
        return g_strdup_printf("FAILED: it did not end within %d s of processor time",
                               CPU_SECONDS_MAX);
    if (verdict && (status == 0 || g_str_has_prefix(verdict, "FAILED")))
        return g_strdup(verdict);
    for (char **line = lines; *line; line++)
        if (**line > LINE_VERDICT &&
            (strstr(*line, "ERROR") || strstr(*line, "CRITICAL") || strstr(*line, "runtime error")))
            return g_strdup_printf("FAILED: %s", *line);
    if (WIFSIGNALED(status))
        return g_strdup_printf("FAILED: it crashed (%s)", strsignal(WTERMSIG(status)));
    return g_strdup_printf("FAILED: it ended with status %d", WEXITSTATUS(status));
}

/* Returns whether the seed passed. */
static bool report(const struct request *request, const struct child *child)
{
    g_auto(GStrv) lines = NULL;
    int status = finish_child(child, &lines);
    g_autofree char *outcome = outcome_of(status, lines);
    if (request->trace || request->logs || (status && !request->quiet))
        print_timeline(request, lines);
    if (status || !request->quiet)
        printf("seed %" PRIu64 ": %s\n", child->seed, outcome);
    if (status && !request->quiet)
        printf("Replay it with: rfs-sim run --seed %" PRIu64 "%s --trace --logs\n", child->seed,
               request->narrowing);
    return status == 0;
}

/* Seeds are reported in order, so the output does not depend on the number of jobs. */
static int run_all(const struct request *request)
{
    struct child children[JOBS_MAX];
    uint64_t started = 0, finished = 0, failed = 0;
    while (finished < request->seeds && (!failed || request->keep_going)) {
        for (; started < request->seeds && started - finished < request->jobs; started++)
            children[started % JOBS_MAX] = start_child(request, request->options.seed + started);
        failed += !report(request, &children[finished++ % JOBS_MAX]);
    }
    for (uint64_t i = finished; i < started; i++) {
        kill(children[i % JOBS_MAX].pid, SIGKILL);
        waitpid(children[i % JOBS_MAX].pid, NULL, 0);
    }
    if (request->seeds > 1)
        printf("%" PRIu64 " seeds run, %" PRIu64 " failed\n", finished, failed);
    return failed ? EXIT_BROKEN : 0;
}

/* ---- Options ---- */

typedef const char *namer(size_t index);

static uint64_t bit_named(const char *name, namer *name_of)
{
    for (size_t i = 0; name_of(i); i++)
        if (strcmp(name, name_of(i)) == 0)
            return 1ULL << i;
    return strcmp(name, "all") == 0 ? UINT64_MAX : 0;
}

/* "a,b" is those two; "all,-a" is all but one. */
static bool parse_set(const char *option, const char *text, namer *name_of, uint64_t *out)
{
    g_auto(GStrv) names = g_strsplit(text ? text : "all", ",", -1);
    *out = 0;
    for (char **name = names; *name; name++) {
        bool without = **name == '-';
        uint64_t bit = bit_named(*name + without, name_of);
        if (!bit && strcmp(*name, "none") != 0) {
            complain("%s knows no \"%s\"; --help lists the names", option, *name + without);
            return false;
        }
        *out = without ? *out & ~bit : *out | bit;
    }
    return true;
}

static bool names_any(uint64_t set, namer *name_of)
{
    for (size_t i = 0; name_of(i); i++)
        if (set >> i & 1)
            return true;
    return false;
}

static char *describe(void)
{
    GString *text = g_string_new(
        "A LIST is names with commas, such as crash,freeze or all,-power or none.\n\nFaults:\n");
    for (size_t i = 0; faults_kind_name(i); i++)
        g_string_append_printf(text, "  %-14s %s\n", faults_kind_name(i), faults_kind_summary(i));
    g_string_append(text, "\nWork:\n");
    for (size_t i = 0; workload_activity_name(i); i++)
        g_string_append_printf(text, "  %-14s %s\n", workload_activity_name(i),
                               workload_activity_summary(i));
    g_string_append(
        text, "\nExamples:\n  rfs-sim run --seed 1 --seeds 1000 --jobs 4\n"
              "  rfs-sim run --seed 7 --faults crash,partition --work names --trace --logs\n");
    return g_string_free(text, FALSE);
}

int command_run(int argc, char **argv)
{
    struct request request = {.options.seed = 1, .seeds = 1, .jobs = 1};
    g_autofree char *seed = NULL, *seeds = NULL, *jobs = NULL, *faults = NULL, *work = NULL;
    g_autofree char *description = describe();
    const GOptionEntry options[] = {
        {"seed", 0, 0, G_OPTION_ARG_STRING, &seed, "The first seed (1)", "N"},
        {"seeds", 0, 0, G_OPTION_ARG_STRING, &seeds, "How many seeds to run (1)", "COUNT"},
        {"jobs", 'j', 0, G_OPTION_ARG_STRING, &jobs, "How many to run at once (1)", "COUNT"},
        {"faults", 0, 0, G_OPTION_ARG_STRING, &faults, "The faults that a seed may pick (all)",
         "LIST"},
        {"work", 0, 0, G_OPTION_ARG_STRING, &work, "The work that a seed may pick (all)", "LIST"},
        {"keep-going", 'k', 0, G_OPTION_ARG_NONE, &request.keep_going, "Go on after a seed fails"},
        {"quiet", 'q', 0, G_OPTION_ARG_NONE, &request.quiet, "Print only a line for each failure"},
        {"trace", 0, 0, G_OPTION_ARG_NONE, &request.trace, "Print the timeline, with every call"},
        {"logs", 0, 0, G_OPTION_ARG_NONE, &request.logs, "Print the timeline, with every log"},
        {"debug", 0, 0, G_OPTION_ARG_NONE, &request.debug, "The same, with debug lines"},
        {0},
    };
    const struct usage usage = {
        .summary = "Draws a cluster, work and faults from each seed. Exits 0 only if no promise "
                   "was broken.",
        .description = description,
        .options = options,
    };
    if (!parse_options(&usage, &argc, &argv) ||
        !parse_number("--seed", seed, 0, UINT64_MAX, &request.options.seed) ||
        !parse_number("--seeds", seeds, 1, UINT32_MAX, &request.seeds) ||
        !parse_number("--jobs", jobs, 1, JOBS_MAX, &request.jobs) ||
        !parse_set("--faults", faults, faults_kind_name, &request.options.faults) ||
        !parse_set("--work", work, workload_activity_name, &request.options.activities))
        return EXIT_USAGE;
    if (!names_any(request.options.activities, workload_activity_name))
        return complain("--work leaves nothing to do");

    g_autofree char *narrowing = g_strconcat(faults ? " --faults " : "", faults ? faults : "",
                                             work ? " --work " : "", work ? work : "", NULL);
    request.narrowing = narrowing;
    request.options.debug = request.debug;
    request.logs |= request.debug;
    return run_all(&request);
}
