#include "sim/run/run.h"

void run_note(struct run *run, enum line_kind kind, const char *who, const char *format, ...)
{
    if (!run->options->write || run->options->verdict_only || run->failure)
        return;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *what = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *line =
        g_strdup_printf("%11.6f %-10s %s", (double)world_now(run->sim->world) / 1e9, who, what);
    run->options->write(run->options->write_context, kind, line);
}

void run_fail(struct run *run, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *what = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    if (!run->failure)
        run->failure =
            g_strdup_printf("at %.6f s, %s", (double)world_now(run->sim->world) / 1e9, what);
}

void run_roll_back(struct run *run)
{
    if (!run->rolled_back)
        run_note(run, LINE_EVENT, "promises", "allow that what was not synced is lost");
    run->rolled_back = run->has_strays = true;
    run->on_roll_back(run);
}

struct count {
    const uint64_t *now;
    uint64_t before;
};

static bool has_grown(void *context)
{
    const struct count *count = context;
    return *count->now != count->before;
}

bool run_await_growth(struct run *run, const uint64_t *number, uint64_t timeout_ns)
{
    return world_run_until(run->sim->world, has_grown, &(struct count){number, *number},
                           timeout_ns);
}
