#include "cli/trees/review.h"

#include <fcntl.h>
#include <poll.h>

#include "cli/trees/ask.h"

#define ANSWER_BYTES_MAX 256

struct dialogue {
    int in, out;
    const volatile sig_atomic_t *signalled;
};

static int fetch_list(int control, GString *list)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__REVIEW);
    for (bool more = true; more; request.number = list->len) {
        autofree_message(Pb__ControlReply) reply = NULL;
        int error = control_call(control, &request, &reply);
        if (error)
            return error;
        if (reply->name.len)
            g_string_append_len(list, (const char *)reply->name.data, (gssize)reply->name.len);
        more = reply->more;
    }
    return 0;
}

/* "2 added, 1 removed", by the first word of each line. */
static char *summarize(const GString *list)
{
    static const char *const verbs[] = {"added", "replaced", "changed",
                                        "moved", "linked",   "removed"};
    GString *summary = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(verbs); i++) {
        size_t count = 0;
        for (const char *line = list->str; *line;
             line += strcspn(line, "\n"), line += *line != '\0')
            count += strncmp(line, verbs[i], strlen(verbs[i])) == 0;
        if (count)
            g_string_append_printf(summary, "%s%zu %s", summary->len ? ", " : "", count, verbs[i]);
    }
    if (strstr(list->str, " is listed)\n")) /* no path ends so, since it would be in quotes */
        g_string_append(summary, ", and more in its new directories");
    return g_string_free(summary, FALSE);
}

/* No signal slips in between the look at `signalled` and the wait. */
static bool await_ready(const struct dialogue *dialogue, int fd, short events)
{
    sigset_t all, usual;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, &usual);
    while (!*dialogue->signalled && ppoll(&(struct pollfd){fd, events}, 1, NULL, &usual) < 0 &&
           errno == EINTR)
        ;
    sigprocmask(SIG_SETMASK, &usual, NULL);
    return !*dialogue->signalled;
}

static bool say(const struct dialogue *dialogue, const char *text)
{
    for (size_t left = strlen(text); left;) {
        if (!await_ready(dialogue, dialogue->out, POLLOUT))
            return false;
        ssize_t count = write(dialogue->out, text, left);
        if (count < 0 && errno != EINTR && errno != EAGAIN)
            return false;
        text += MAX(count, 0);
        left -= MAX(count, 0);
    }
    return true;
}

/* Gives NULL if there is none. It takes no byte beyond the line, which may be for the next try. */
static char *read_answer(const struct dialogue *dialogue)
{
    g_autoptr(GString) line = g_string_new(NULL);
    for (char byte = 0; byte != '\n' && line->len < ANSWER_BYTES_MAX;) {
        if (!await_ready(dialogue, dialogue->in, POLLIN))
            return NULL;
        ssize_t count = read(dialogue->in, &byte, 1);
        if (count == 0 && line->len)
            break;
        if (count == 0 || (count < 0 && errno != EINTR && errno != EAGAIN))
            return NULL;
        if (count > 0)
            g_string_append_c(line, byte ?: '?');
    }
    return g_ascii_strdown(g_strstrip(line->str), -1);
}

static int ask_consent(const struct dialogue *dialogue)
{
    bool at_terminal = isatty(dialogue->in);
    for (;;) {
        g_autofree char *answer = say(dialogue, "Commit? [y/n] ") ? read_answer(dialogue) : NULL;
        if (!answer || !at_terminal)
            say(dialogue, "\n");
        if (!answer)
            return cli_fail("nothing was changed, since no answer came%s",
                            at_terminal || *dialogue->signalled
                                ? ""
                                : "; without a terminal, give it on standard input");
        if (g_str_equal(answer, "y") || g_str_equal(answer, "yes"))
            return EXIT_SUCCESS;
        if (g_str_equal(answer, "n") || g_str_equal(answer, "no") || !at_terminal)
            return cli_fail("nothing was changed, since the answer was not yes");
    }
}

int review_changes(int control, const char *top, const volatile sig_atomic_t *signalled)
{
    g_autoptr(GString) list = g_string_new(NULL);
    int error = fetch_list(control, list);
    if (error)
        return cli_fail("nothing was changed, since the changes cannot be listed: %s",
                        error == -E2BIG        ? "the list is too long"
                        : error == -EOPNOTSUPP ? "the mount is of an earlier version; mount again"
                                               : g_strerror(-error));

    /* The command may have used up standard input, or left some of its data there. */
    g_auto(descriptor) terminal = open("/dev/tty", O_RDWR | O_NOCTTY | O_CLOEXEC);
    struct dialogue dialogue = {terminal >= 0 ? terminal : STDIN_FILENO,
                                terminal >= 0 ? terminal : STDERR_FILENO, signalled};
    if (!list->len) {
        say(&dialogue, "There are no changes.\n");
        return EXIT_SUCCESS;
    }
    g_autofree char *summary = summarize(list);
    g_string_append_printf(list, "In %s: %s.\n", printable(top), summary);
    if (!say(&dialogue, list->str))
        return cli_fail("nothing was changed, since the changes could not be shown");
    return ask_consent(&dialogue);
}
