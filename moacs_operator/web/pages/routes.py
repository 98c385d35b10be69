"""The routes of the web page. All are in one folder, so that the same relative links fit each."""

from moacs_operator.web.pages import actions, hosts, overview, records, sign_in
from moacs_operator.web.policy import Right
from moacs_operator.web.route import Route

ROUTES = (
    Route("GET", "/sign-in", None, sign_in.form),
    Route("POST", "/sign-in", None, sign_in.sign_in),
    Route("POST", "/sign-out", Right.READ, sign_in.sign_out),
    Route("GET", "/", Right.READ, overview.overview),
    Route("GET", "/hosts", Right.READ, hosts.hosts),
    Route("GET", "/host", Right.READ, hosts.host),
    Route("GET", "/capacity", Right.READ, hosts.capacity),
    Route("GET", "/plan", Right.READ, records.plan),
    Route("GET", "/history", Right.READ, records.history),
    Route("GET", "/savings", Right.READ, records.saved),
    Route("GET", "/request", Right.READ, actions.request),
    Route("POST", "/pause", Right.PAUSE, actions.pause),
    Route("GET", "/resume", Right.RESUME, actions.ask_resume),
    Route("POST", "/resume", Right.RESUME, actions.resume),
    Route("GET", "/approve", Right.APPROVE, actions.ask_approve),
    Route("POST", "/approve", Right.APPROVE, actions.approve),
    Route("POST", "/reject", Right.APPROVE, actions.reject),
    Route("GET", "/clear", Right.CLEAR, actions.ask_clear),
    Route("POST", "/clear", Right.CLEAR, actions.clear),
    Route("POST", "/drain-preview", Right.DRAIN, actions.preview),
    Route("POST", "/drain", Right.DRAIN, actions.drain),
    Route("GET", "/wake", Right.WAKE, actions.ask_wake),
    Route("POST", "/wake", Right.WAKE, actions.wake),
)
