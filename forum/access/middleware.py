from collections.abc import Callable

from django.http import HttpRequest, HttpResponse, JsonResponse

from forum.access.models import Token

Handler = Callable[[HttpRequest], HttpResponse]


def bearer_tokens(get_response: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponse:
        scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            if not (user := Token.user_for(secret.strip())):
                problem = {"detail": "This token is unknown or revoked."}
                return JsonResponse(problem, status=401, headers={"WWW-Authenticate": "Bearer"})
            request.user = user
        return get_response(request)

    return middleware
