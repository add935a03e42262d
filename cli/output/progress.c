#include "cli/output/progress.h"

#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define TERMINAL_GAP_NS MILLISECONDS(100)
#define LOG_GAP_NS SECONDS(5)
#define CLEAR_LINE "\r\033[K"

/* A line that wraps could not be rewritten. */
static int room_on_line(void)
{
    struct winsize size;
    return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col ? size.ws_col - 1 : 79;
}

void progress_show(struct progress *progress, const char *format, ...)
{
    uint64_t now_ns = env_now(progress->env);
    if (!progress->next_ns) {
        progress->on_terminal = isatty(STDERR_FILENO);
        progress->next_ns = now_ns + (progress->on_terminal ? 0 : LOG_GAP_NS);
    }
    if (now_ns < progress->next_ns)
        return;
    progress->next_ns = now_ns + (progress->on_terminal ? TERMINAL_GAP_NS : LOG_GAP_NS);

    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    if (progress->on_terminal)
        (void)fprintf(stderr, CLEAR_LINE "%.*s", room_on_line(), text);
    else
        (void)fprintf(stderr, "%s\n", text);
}

void progress_end(struct progress *progress)
{
    if (progress->on_terminal)
        (void)fputs(CLEAR_LINE, stderr);
}
