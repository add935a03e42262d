#include "cli/output/progress.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/log.h"

#define TERMINAL_GAP_US (G_USEC_PER_SEC / 5)
#define FORCED_GAP_US G_USEC_PER_SEC
#define LOG_GAP_US (5 * G_USEC_PER_SEC)

static double seconds_so_far(const struct progress *progress)
{
    return (double)MAX(1, g_get_monotonic_time() - progress->began_us) / G_USEC_PER_SEC;
}

static void add_bytes(GString *text, const char *before, uint64_t bytes, const char *after)
{
    g_autofree char *size = g_format_size_full(bytes, G_FORMAT_SIZE_IEC_UNITS);
    g_autoptr(GString) plain = g_string_new(size);
    g_string_replace(plain, "\u00a0", " ", 0);
    if (bytes)
        g_string_append_printf(text, "%s%s%s", before, plain->str, after);
}

static void clear_line(struct progress *progress)
{
    if (progress->line_open)
        (void)fputs("\r\033[K", stderr);
    progress->line_open = false;
}

static int64_t gap_us(const struct progress *progress)
{
    return progress->on_terminal ? TERMINAL_GAP_US : progress->forced ? FORCED_GAP_US : LOG_GAP_US;
}

static void draw(struct progress *progress, const char *text)
{
    struct winsize size = {0}; /* A line that wraps could not be rewritten. */
    (void)ioctl(STDERR_FILENO, TIOCGWINSZ, &size);
    clear_line(progress);
    if (progress->on_terminal)
        (void)fprintf(stderr, "%.*s", size.ws_col ? size.ws_col - 1 : 79, text);
    else
        (void)fprintf(stderr, "%s\n", text);
    progress->line_open = progress->on_terminal;
}

void progress_show(struct progress *progress, const char *format, ...)
{
    int64_t now_us = g_get_monotonic_time();
    if (!progress->next_us) {
        progress->on_terminal = isatty(STDERR_FILENO);
        progress->next_us = now_us + (progress->on_terminal ? 0 : LOG_GAP_US);
    }
    if (now_us < progress->next_us)
        return;
    progress->next_us = now_us + gap_us(progress);
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    draw(progress, text);
}

static void show(struct progress *progress)
{
    g_autoptr(GString) line = g_string_new(NULL);
    uint64_t done = progress->done, bytes = progress->bytes;
    g_string_printf(line, "%" PRIu64 " of %" PRIu64 " files found so far", done, progress->found);
    add_bytes(line, ", ", bytes, "");
    add_bytes(line, ", ", (uint64_t)((double)bytes / seconds_so_far(progress)), "/s");
    draw(progress, line->str);
}

static void *keep_showing(void *argument)
{
    struct progress *progress = argument;
    g_mutex_lock(&progress->lock);
    while (!progress->stopping)
        if (!g_cond_wait_until(&progress->stopped, &progress->lock,
                               g_get_monotonic_time() + gap_us(progress)))
            show(progress);
    if (progress->forced)
        show(progress);
    g_mutex_unlock(&progress->lock);
    return NULL;
}

void progress_start(struct progress *progress)
{
    progress->began_us = g_get_monotonic_time();
    progress->on_terminal = isatty(STDERR_FILENO);
    if (!progress->quiet)
        progress->thread = g_thread_try_new("progress", keep_showing, progress, NULL);
}

void progress_stop(struct progress *progress)
{
    g_mutex_lock(&progress->lock);
    progress->stopping = true;
    g_cond_signal(&progress->stopped);
    g_mutex_unlock(&progress->lock);
    g_clear_pointer(&progress->thread, g_thread_join);
    clear_line(progress);
}

void progress_say(struct progress *progress, const char *path, const char *text)
{
    if (progress->mute)
        return;
    g_autofree char *shown = text_escape(span_of_text(path));
    g_mutex_lock(&progress->lock);
    clear_line(progress);
    (void)fprintf(stderr, "rfs: %s: %s\n", shown, text);
    g_mutex_unlock(&progress->lock);
}

void progress_print(struct progress *progress, const char *line)
{
    g_mutex_lock(&progress->lock);
    clear_line(progress);
    puts(line);
    (void)fflush(stdout);
    g_mutex_unlock(&progress->lock);
}

static void print_totals(struct progress *progress)
{
    const struct {
        const char *name;
        uint64_t count;
    } counts[] = {{"copied", progress->copied},
                  {"unchanged", progress->unchanged},
                  {"removed", progress->removed},
                  {"failed", progress->failed}};
    g_autoptr(GString) text = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(counts); i++) {
        if (progress->json)
            g_string_append_printf(text, "\"%s\": %" PRIu64 ", ", counts[i].name, counts[i].count);
        else if (counts[i].count)
            g_string_append_printf(text, "%s%" PRIu64 " %s",
                                   text->len ? ", " : "files: ", counts[i].count, counts[i].name);
    }
    if (progress->json) {
        printf("{%s\"bytes\": %" PRIu64 ", \"resumed_bytes\": %" PRIu64 ", \"seconds\": %.3f}\n",
               text->str, progress->bytes, progress->resumed_bytes, seconds_so_far(progress));
    } else if (text->len && !progress->quiet) {
        add_bytes(text, "; ", progress->bytes, "");
        add_bytes(text, "; went on after ", progress->resumed_bytes, " of an earlier run");
        printf("%s; %.1f s\n", text->str, seconds_so_far(progress));
    }
}

int progress_finish(struct progress *progress)
{
    progress_stop(progress);
    print_totals(progress);
    return progress->failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
