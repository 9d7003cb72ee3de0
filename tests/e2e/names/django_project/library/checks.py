"""What Django's own test runner runs."""

from django.contrib.auth.models import User
from django.contrib.postgres.search import SearchQuery, SearchVector
from django.db import IntegrityError, transaction
from django.test import TestCase, TransactionTestCase

from library.models import Book


class InTransaction(TestCase):
    def test_queries(self):
        book = Book.objects.create(title="Running Dogs", tags=["public"], details={"pages": 9})
        book.readers.add(User.objects.create(username="ann"))
        found = Book.objects.annotate(words=SearchVector("title", config="english")).filter(
            words=SearchQuery("dog", config="english"), tags__contains=["public"], readers__username="ann"
        )
        assert [each.details for each in found.iterator()] == [{"pages": 9}]

    def test_savepoints(self):
        with self.assertRaises(IntegrityError), transaction.atomic():  # noqa: PT027
            Book.objects.create(title="")
        assert not Book.objects.exists()


class Flushed(TransactionTestCase):
    reset_sequences = True

    def test_sequences_start_again(self):
        assert Book.objects.create(title="First").pk == 1
